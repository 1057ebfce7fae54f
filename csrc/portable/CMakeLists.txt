sampled_add_glue(sampled_portable
  exact.cpp
  growing.cpp
  losses.cpp
  sampling.cpp
  scaled_input.cpp
  updates.cpp
)
