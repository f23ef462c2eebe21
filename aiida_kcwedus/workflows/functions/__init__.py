"""The calcfunctions between the steps of the work chains."""
