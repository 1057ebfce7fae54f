sampled_add_glue(sampled_proposals
  conditional.cpp
  counts.cpp
  ess_rule.cpp
  mixture.cpp
)
