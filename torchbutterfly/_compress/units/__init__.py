"""What is fitted as one: a layer alone, an MLP, or the scores or values of an attention."""
