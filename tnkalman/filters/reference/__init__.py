"""The filters to compare with: the dense one, the exact GP, and the TNKF."""
