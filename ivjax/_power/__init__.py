"""Power: the engines, envelopes, least favourable distributions and learned weights."""
