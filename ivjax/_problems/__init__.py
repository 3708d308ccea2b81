"""The power envelope of any testing problem. It knows nothing of instruments. Start reading at `search.py`."""
