// The draws and updates of the n-gram and adaptive samplers on the CPU.
#include <bit>
#include <numeric>

#include "backends/cpu/segments.h"
#include "backends/cpu/tensors.h"
#include "core/calls/sampling.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

/// The last of `size` rising values that is at most `bound`, or the first. Branches here would be
/// mispredicted.
template <typename T>
int64_t last_up_to(const T* values, int64_t size, T bound) {
  int64_t first = 0;
  for (; size > 1; size -= size / 2) {
    first += values[first + size / 2] <= bound ? size / 2 : 0;
  }
  return first;
}

/// What follows one row's context in one order of n-grams; see from_ngrams in ops/sampling/conditional.cpp.
class NGramRow {
 public:
  static constexpr size_t kTables = 4;

  NGramRow(const Tensor* tables, int64_t key, int64_t num_classes) {
    const auto* contexts = tables[0].const_data_ptr<int64_t>();
    const int64_t index = last_up_to(contexts, tables[0].numel(), key);
    if (contexts[index] == key) {
      const int64_t* firsts = tables[1].const_data_ptr<int64_t>() + index;
      keys_ = tables[2].const_data_ptr<int64_t>() + firsts[0];
      totals_ = tables[3].const_data_ptr<double>() + firsts[0];
      size_ = firsts[1] - firsts[0];
      base_ = index * num_classes;
      mass_ = totals_[size_] - totals_[0];
    }
  }

  bool seen() const { return mass_ > 0; }

  int64_t draw(double uniform) const {
    return keys_[last_up_to(totals_, size_, totals_[0] + std::floor(uniform * mass_))] - base_;
  }

  double prob(int64_t c) const {
    const int64_t at = last_up_to(keys_, size_, base_ + c);
    return (totals_[at + 1] - totals_[at]) * static_cast<double>(keys_[at] == base_ + c) / mass_;
  }

 private:
  const int64_t* keys_ = nullptr;
  const double* totals_ = nullptr;
  int64_t size_ = 0;
  int64_t base_ = 0;
  double mass_ = 0;
};

/// The same for an adaptive sampler's followers.
class FollowerRow {
 public:
  static constexpr size_t kTables = 2;

  FollowerRow(const Tensor* tables, int64_t key, int64_t num_classes)
      : size_(key < 0 ? 0 : tables[0].size(1)),
        followers_(tables[0].const_data_ptr<int32_t>() + key * size_),
        weights_(tables[1].const_data_ptr<double>() + key * size_),
        num_classes_(num_classes),
        totals_(size_ + 1) {
    std::partial_sum(weights_, weights_ + size_, totals_.begin() + 1);
  }

  bool seen() const { return totals_.back() > 0; }

  int64_t draw(double uniform) const {
    // Only a damaged checkpoint can hold a follower out of range. It must not become an index.
    return std::clamp<int64_t>(followers_[last_up_to(totals_.data(), size_, uniform * totals_.back())], 0,
                               num_classes_ - 1);
  }

  double prob(int64_t c) const {
    double sum = 0;
    for (int64_t i = 0; i < size_; ++i) {
      if (followers_[i] == c) [[unlikely]] {
        sum += weights_[i];
      }
    }
    return sum / totals_.back();
  }

 private:
  int64_t size_;
  const int32_t* followers_;
  const double* weights_;
  int64_t num_classes_;
  c10::SmallVector<double, 40> totals_;
};

template <typename Row>
ops::LayeredDrawCall::Result draw_layers(const ops::LayeredDrawCall& call) {
  const int64_t num_classes = call.alias.numel();
  const int64_t size = call.num_samples.expect_int();
  const int64_t groups = call.groups.expect_int();
  const char* op = call.op();
  check_size(op, "groups x num_samples", groups, size);
  const Tensor target = checked_ids(op, IdArgument::target(call.ignore_index), call.target, num_classes);
  const Tensor context = call.context.has_value() ? as_array(*call.context, at::kLong) : Tensor();
  const Tensor samples = empty_pooled({groups, size}, at::kLong);
  const Tensor sample_log_q = empty_pooled({groups, size}, at::kDouble);
  const Tensor target_log_q = empty_pooled(target.sizes(), at::kDouble);

  const AliasDistribution fixed{num_classes, call.alias.const_data_ptr<int64_t>(),
                                call.log_probs.const_data_ptr<double>()};
  const TreeDistribution learned{num_classes,
                                 call.sums.has_value() ? call.sums->const_data_ptr<double>() : nullptr};
  const double share = call.learned_share;
  const double per_mass = learned.sums == nullptr ? 0 : share / learned.total();
  const double mix = call.mix.has_value() ? call.mix->item<double>() : 0;
  const auto stream = [&](int64_t i) {
    return RandomStream(*call.seed.const_data_ptr<int64_t>()).split(call.stream_of(i));
  };
  const std::array streams{stream(0), stream(1), stream(2), stream(3)};
  const auto longest = static_cast<int64_t>(call.tables.size() / Row::kTables);
  const int64_t per_row = context.defined() ? target.numel() / groups : 0;

  const auto log_q = [&](int64_t c, std::span<const Row> orders) {
    double prob = (1 - share) * std::exp(fixed.log_prob(c));
    prob += learned.sums == nullptr ? 0 : (learned.sums[num_classes + c] + learned.sums[0]) * per_mass;
    std::for_each(orders.rbegin(), orders.rend(),
                  [&](const Row& order) { prob = mix * order.prob(c) + (1 - mix) * prob; });
    return std::log(prob * static_cast<double>(size));
  };
  const auto draw_slot = [&](int64_t slot, std::span<const Row> orders) {
    double number = streams[2].uniform(slot);
    for (const Row& order : orders) {
      if (number < mix) {
        return order.draw(number / mix);
      }
      number = (number - mix) / (1 - mix);
    }
    return streams[3].uniform(slot) < share ? learned.draw(streams[1], slot) : fixed.draw(streams[0], slot);
  };
  const int64_t* targets = target.const_data_ptr<int64_t>();
  const auto fill_targets = [&, result = target_log_q.data_ptr<double>()](int64_t begin, int64_t end,
                                                                          std::span<const Row> orders) {
    for (int64_t i = begin; i < end; ++i) {
      result[i] = targets[i] == call.ignore_index ? 0 : log_q(targets[i], orders);
    }
  };

  parallel_tasks(groups, grain_for(64 * size), [&] {
    return [&, orders = std::vector<Row>(), classes = samples.data_ptr<int64_t>(),
            logs = sample_log_q.data_ptr<double>()](int64_t begin, int64_t end) mutable {
      for (int64_t group = begin; group < end; ++group) {
        orders.clear();
        for (int64_t length = longest; length >= 1; --length) {
          int64_t key = 0;
          for (const int64_t token : std::span(
                   context.const_data_ptr<int64_t>() + (group + 1) * context.size(1) - length, length)) {
            key = key < 0 || token < 0 || token >= num_classes ? -1 : key * num_classes + token;
          }
          if (Row order(&call.tables[(longest - length) * Row::kTables], key, num_classes); order.seen()) {
            orders.push_back(std::move(order));
          }
        }
        // In separate loops, the searches of different slots overlap.
        for (int64_t slot = group * size; slot < (group + 1) * size; ++slot) {
          classes[slot] = draw_slot(slot, orders);
        }
        for (int64_t slot = group * size; slot < (group + 1) * size; ++slot) {
          logs[slot] = log_q(classes[slot], orders);
        }
        fill_targets(group * per_row, (group + 1) * per_row, orders);
      }
    };
  });
  fill_targets(groups * per_row, target.numel(), {});
  return {samples, sample_log_q, target_log_q};
}

ops::LayeredDrawCall::Result draw_layered(const ops::LayeredDrawCall& call) {
  return call.sums.has_value() ? draw_layers<FollowerRow>(call) : draw_layers<NGramRow>(call);
}

void set_leaves(const Tensor& tree, const Tensor& classes, const Tensor& masses) {
  const int64_t leaves = tree.numel() / 2;
  const Tensor ids = checked_ids("update", {"classes"}, classes, leaves);
  const Tensor values = as_array(masses, at::kDouble);
  const std::span changed(ids.const_data_ptr<int64_t>(), ids.numel());
  double* sums = tree.data_ptr<double>();
  const double* mass = values.const_data_ptr<double>();
  const auto add_children = [&](int64_t node) { sums[node] = sums[2 * node] + sums[2 * node + 1]; };
  const bool few = changed.size() * std::bit_width(static_cast<size_t>(leaves)) < static_cast<size_t>(leaves);
  for (const int64_t c : changed) {
    sums[leaves + c] = *mass++;
    for (int64_t node = (leaves + c) / 2; few && node >= 1; node /= 2) {
      add_children(node);
    }
  }
  for (int64_t node = leaves - 1; !few && node >= 1; --node) {
    add_children(node);
  }
}

void learn_followers(const Tensor& followers, const Tensor& weights, const Tensor& contexts,
                     const Tensor& classes, const Tensor& amounts, double decay) {
  const int64_t num_classes = followers.size(0);
  const int64_t slots = followers.size(1);
  const std::array arrays{as_array(contexts, at::kLong), as_array(classes, at::kLong),
                          as_array(amounts, at::kDouble)};
  const auto* context = arrays[0].const_data_ptr<int64_t>();
  const auto* follower = arrays[1].const_data_ptr<int64_t>();
  const auto* amount = arrays[2].const_data_ptr<double>();
  Segments segments(contexts.numel());
  segments.add(contexts.numel(), 1, [&](int64_t i, const auto& add) {
    if (context[i] >= 0 && context[i] < num_classes) {
      add(context[i], i);
    }
  });
  segments.sort(num_classes);

  using Entry =
      std::pair<double, int64_t>;  // Minus the weight, so that the heaviest sort first, and the class.
  parallel_tasks(segments.size(), grain_for(128 * slots), [&] {
    return [&, entries = std::vector<Entry>(), places = std::vector<int32_t>()](int64_t begin,
                                                                                int64_t end) mutable {
      for (int64_t segment = begin; segment < end; ++segment) {
        int32_t* kept = followers.data_ptr<int32_t>() + segments.class_of(segment) * slots;
        double* weight = weights.data_ptr<double>() + segments.class_of(segment) * slots;
        const int64_t first = segments.first_entry(segment);
        const int64_t last = segments.first_entry(segment + 1);
        entries.clear();
        places.assign(std::bit_ceil(static_cast<uint64_t>(4 * (slots + last - first))), -1);
        const auto add = [&](int64_t c, double value) {
          size_t at = (static_cast<uint64_t>(c) * RandomStream::kIncrement >> 32) & (places.size() - 1);
          while (places[at] >= 0 && entries[places[at]].second != c) {
            at = (at + 1) & (places.size() - 1);
          }
          if (places[at] < 0) {
            places[at] = static_cast<int32_t>(entries.size());
            entries.emplace_back(0, c);
          }
          entries[places[at]].first -= value;
        };
        for (int64_t slot = 0; slot < slots; ++slot) {
          add(kept[slot], weight[slot] * decay);
        }
        for (int64_t entry = first; entry < last; ++entry) {
          add(follower[segments.position(entry)], amount[segments.position(entry)]);
        }
        const auto size = std::min(slots, std::ssize(entries));
        std::nth_element(entries.begin(), entries.begin() + size - 1, entries.end());
        std::sort(entries.begin(), entries.begin() + size);
        std::fill_n(weight, slots, 0);
        for (int64_t slot = 0; slot < size; ++slot) {
          weight[slot] -= entries[slot].first;
          kept[slot] = static_cast<int32_t>(entries[slot].second);
        }
      }
    };
  });
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  ops::implement<ops::LayeredDrawCall, draw_layered>(m);
  m.impl("_set_leaves", &set_leaves);
  m.impl("_learn_followers", &learn_followers);
}

}  // namespace sampled::cpu
