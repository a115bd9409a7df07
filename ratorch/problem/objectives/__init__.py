"""The objectives: the capacity of a link, the rates of a cell, and custom functions.

An objective sees only channels. They have the shape ``[B, G, K, M, N]`` (problems, the cells of a
group, the users of a cell, receive ports, transmit ports) and are in units of SNR.
"""
