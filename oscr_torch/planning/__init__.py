"""Survey design: what tags and boat days buy."""
