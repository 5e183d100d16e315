"""How a cloud of particles is moved through each kind of problem, and weighted."""
