"""Thin fronts for classes that version 0.1.0 offered and that have since been rebuilt. Only `MOVED` leads here."""
