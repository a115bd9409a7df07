"""Scenario files.

- ``schema`` is the strict base of all YAML files: scenarios, studies and recipes.
- ``sections``, ``users``, ``errors`` and ``keys`` declare and check a scenario's keys.
- ``sampling`` draws scatterers and users, and ``plane_waves`` draws the section ``paths``.
- ``reading`` reads a source. ``assembly`` and ``labels`` form cells of the links that it names.
- ``unused_keys`` finds the keys that have no effect.
- ``scenario`` is the public class, which samples, reads and solves scenes.
"""
