"""DPPs and k-DPPs. The public names are at the top level."""
