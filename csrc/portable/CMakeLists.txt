sampled_add_glue(sampled_portable
  exact.cpp
  losses.cpp
  sampling.cpp
  scaled_input.cpp
  updates.cpp
)
