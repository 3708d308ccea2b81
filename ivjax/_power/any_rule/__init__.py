"""Rules and estimators that a user writes as functions of one draw: their size, and their risk."""
