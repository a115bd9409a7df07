"""Write v73-nested.mat and v73-cells.mat with hdf5storage, which follows MATLAB's own layout.

Both hold the two users of cases/plain.mat, and a third with no path. Run it in this folder.
"""

import hdf5storage
import numpy as np
from scipy.io import loadmat

KEYS = ("a", "theta_t", "phi_t", "theta_r", "phi_r")
OPTIONS = {"format": "7.3", "store_python_metadata": False, "truncate_existing": True}


def main():
    plain = loadmat("cases/plain.mat")
    users = np.empty((1, 3), [(key, object) for key in KEYS])
    for key in KEYS:
        rows = (plain[key][:1, :2], plain[key][1:], np.zeros((0, 0)))
        for user, row in enumerate(rows):
            users[key][0, user] = row
    site = {"users": users, "frequency": 3.5e9, "name": "roof", "carrier_included": True}
    hdf5storage.savemat("v73-nested.mat", {"site": site}, **OPTIONS)
    hdf5storage.savemat("v73-cells.mat", {key: users[key].T for key in KEYS}, **OPTIONS)


if __name__ == "__main__":
    main()
