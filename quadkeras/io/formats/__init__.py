"""One reader a format. Each gives a `Table` of columns, or `Stored` arrays."""
