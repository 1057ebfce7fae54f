sampled_add_glue(sampled_proposals
  conditional.cpp
  counts.cpp
  mixture.cpp
)
