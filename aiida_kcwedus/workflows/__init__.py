"""Work chains, their error handlers and their protocols."""
