"""Every figure that ratorch draws.

The functions here take scenes, solutions or plain arrays, and know nothing of studies or training.
Each returns a matplotlib figure, which shows inline in a notebook. None of them uses pyplot.
"""
