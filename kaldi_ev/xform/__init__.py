"""The mathematics of MAP, MLLR and fMLLR."""
