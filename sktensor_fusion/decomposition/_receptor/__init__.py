"""The receptor model of source apportionment."""
