"""What users ask of the engines: envelopes, least favourable distributions and learned weights."""
