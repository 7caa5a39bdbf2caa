"""The knowledge gradient, in the whole box or in a subspace."""
