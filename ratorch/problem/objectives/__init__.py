"""What channels are worth: to one link, to a cell of users, or by a function of the user's own.

Channels are ``[B, G, K, M, N]`` in units of SNR: problems, the cells of a group, and their users.
"""
