"""Whether, when and where a request runs."""
