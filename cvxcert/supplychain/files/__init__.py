"""Tables as people save them: finding, reading and writing them."""
