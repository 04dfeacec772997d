"""What a problem of waves hands to the outer loop: screening, the start's level, the rescue."""
