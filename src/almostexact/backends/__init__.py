"""Where rows are kept, and how their partitions are scanned, regrouped and summed."""
