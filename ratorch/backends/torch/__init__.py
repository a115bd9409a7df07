"""The kernels in plain torch, with fixed shapes and few waits for the device."""
