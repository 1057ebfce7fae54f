// Everything that the library offers.
#pragma once

#include <sampled/exact.h>
#include <sampled/layers.h>
#include <sampled/linear_cross_entropy.h>
#include <sampled/losses.h>
#include <sampled/monte_carlo.h>
#include <sampled/optim.h>
#include <sampled/runtime.h>
#include <sampled/samplers.h>
#include <sampled/sampling.h>
#include <sampled/sgd.h>
#include <sampled/state_dict.h>
