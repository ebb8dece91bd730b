"""From main groups and outcomes to effects, intervals and balance."""
