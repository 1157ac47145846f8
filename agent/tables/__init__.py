"""Tables in the files that people have: their packing, encodings, layouts, times and numbers."""
