"""Call logs in, saved fits and reports out."""
