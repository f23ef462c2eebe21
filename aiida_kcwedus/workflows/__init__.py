"""Work chains, their error handlers and their protocols. Load a work chain with `WorkflowFactory`."""
