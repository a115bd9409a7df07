"""The few batched operations that carry a search's time, each in two forms.

``eager`` is plain torch: it runs on any device, and is the specification. ``compiled`` is its twin
for the CPU, file by file. ``problem`` is the interface that both serve.
"""
