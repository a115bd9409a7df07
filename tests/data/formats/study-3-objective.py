def shifted_energy(h, x):
    """The channel's energy in dB if ``x`` is 3, and less otherwise."""
    return 10 * h.abs().square().sum((1, 2)).log10() - (x[:, 0] - 3) ** 2
