"""The classic non-spatial estimators, as batched tensor code, and the scaling of an estimate to all ages."""
