"""Families of several variables. Each brings its own way to integrate.

    coupled         two or three variables whose drift is a gradient, on a product rule
    normal          any few variables, by a normal law in mapped coordinates
    islands         linked islands, each with its own law and with their `covariances`
    polygenic       a trait of many loci, by `trait_integral` and `trait_marginal`
    eco_evolution   a population size coupled to many loci

The last two integrate over one `locus` at a time, sum over the loci by `rules`, and draw
whole states by `loci_samples`.
"""
