"""What must be known of a whole grid before its tiles can be computed apart."""
