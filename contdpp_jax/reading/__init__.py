"""Users' data as they have it: arrays, tables with named columns, dates, and map layers."""
