sampled_add_glue(sampled_aten
  exact.cpp
  importance_rounds.cpp
  losses.cpp
  sampling.cpp
  scaled_input.cpp
  updates.cpp
)
