"""The files of EDUS, the real-time code of the paper."""
