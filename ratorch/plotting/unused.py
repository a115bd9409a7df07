"""Keeps the contract's ignored import matched. Delete this file together with that exception."""

from ratorch.studies import traces as traces
