"""Fixed detectors, or cells that are searched: each visit either sees an animal there or does not."""
