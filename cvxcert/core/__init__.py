"""Problems and sets as frozen arrays. Nothing here knows CVXPY or calls a solver."""
