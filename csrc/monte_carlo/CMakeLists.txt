sampled_add_glue(sampled_monte_carlo
  chains.cpp
  estimators.cpp
  sampling.cpp
)
