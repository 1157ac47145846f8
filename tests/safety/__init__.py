"""Operators' mistakes and machines' faults, played out with real processes. The exchange's account is the judge."""
