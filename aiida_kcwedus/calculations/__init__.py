"""One CalcJob per wrapped program."""
