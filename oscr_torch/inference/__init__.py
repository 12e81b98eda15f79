"""Model specification, fitting, derived sizes, intervals and model selection."""
