"""From a table to integer codes, arms, outcomes and the holdout split."""
