#pragma once

#include "settings.h"

namespace language_model {

/// The flags that the checkpoint at `path` was trained with.
std::map<std::string, std::string> saved_flags(const std::string& path);

/// Trains, evaluates and prints the results.
void run(const Settings& settings);

}  // namespace language_model
