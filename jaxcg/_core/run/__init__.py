"""The run: its loop, one iteration, when it is checked, how it recovers and how it ends."""
