"""A proven upper bound on the capacity. ``docs/explanation/bound.md`` gives the proof's steps.

| Module | Job | Part of the proof |
|---|---|---|
| ``upper_bound`` | The entry point; the bounds of a link and of a cell | Yes |
| ``numpy_link`` | Reads one scene into NumPy arrays | Yes |
| ``gains``, ``cap_gains``, ``codebook_gains`` | An antenna's gains at all its boresights | Yes |
| ``factors`` | Step 1: ``H = R T^T + E`` | Yes |
| ``branch_and_bound``, ``enclosures`` | Step 3: the maximum over a cap | Yes |
| ``certificate`` | Steps 2 and 4 to 6: the bound that a choice of weights proves | Yes |
| ``tuning``, ``smoothed`` | Choose weights that make the bound tight | No |

Inside this package, channels are in units of SNR and capacities are in nats.
"""
