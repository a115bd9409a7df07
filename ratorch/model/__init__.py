"""The physics: panels, patterns, scenes, the channel and its capacity.

Equation numbers refer to the paper that ratorch implements (arXiv 2604.26845).

| To find | Read |
|---|---|
| Positions and poses, equations (1) and (5) | ``panel`` |
| The spherical cap of boresights, (3), (4) and (36) | ``cap`` |
| The antenna pattern, (6) | ``pattern`` |
| The channel, (7) to (17) | ``propagation``, then ``waves``, then ``link`` |
| Capacity and water-filling, (19) and (21) to (23) | ``capacity`` |
| Polarisation, roll and measured patterns, which the paper does not have | ``element`` |
"""
