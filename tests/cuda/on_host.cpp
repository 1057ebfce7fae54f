// Runs the CUDA kernels on CPU tensors, for `pytest --cuda-on-host`. Each lane of a warp is a fiber, which
// runs alone until its next barrier or shuffle. No GPU lets lanes drift further apart, so a missing barrier
// shows.
#include <boost/context/fiber.hpp>

// NOLINTBEGIN(bugprone-suspicious-include)
#include "backends/cuda/arithmetic.cu"
#include "backends/cuda/draws.cu"
// NOLINTEND(bugprone-suspicious-include)
#include "backends/cuda/device.h"

enum PlantedBug : uint8_t { kNoBug, kMissingBarrier, kWrongShuffle, kFailedLaunch, kNoMemory, kDeviceAssert };

// The tests reach these through ctypes.
extern "C" {
int planted_bug = kNoBug;
int launches = 0;
int unlaunched = 0;
}

namespace on_host {
namespace {

using boost::context::fiber;
using sampled::cuda::kLanes;

class WarpRunner {
 public:
  explicit WarpRunner(c10::function_ref<void()> thread) {
    for (Lane& lane : lanes_) {
      lane.own = fiber([this, &lane, thread](fiber&& scheduler) -> fiber {
        lane.scheduler = std::move(scheduler);
        while (!finished_) {
          try {
            thread();
          } catch (const std::exception&) {
            error_ = std::current_exception();
          }
          wait(kReturned);
        }
        return std::move(lane.scheduler);
      });
    }
  }

  /// Runs the warp whose threads start at `first`. Warps take turns in the order of their lanes.
  void run(unsigned first) {
    backwards_ = !backwards_;
    do {
      for (int i = 0; i < kLanes; ++i) {
        threadIdx.x = first + (backwards_ ? kLanes - 1 - i : i);
        current().own = std::move(current().own).resume();
        if (error_) {
          std::rethrow_exception(error_);
        }
      }
      for (Lane& lane : lanes_) {
        TORCH_CHECK(lane.place == lanes_[0].place, "The lanes of a warp wait at different places.");
        lane.shown = lane.offered;
      }
    } while (lanes_[0].place != kReturned);
  }

  /// Lets the fibers return, which is quicker than unwinding them.
  void finish() {
    finished_ = true;
    for (Lane& lane : lanes_) {
      lane.own = std::move(lane.own).resume();
    }
  }

  void wait(int place) {
    Lane& lane = current();
    lane.place = place;
    lane.scheduler = std::move(lane.scheduler).resume();
  }

  double exchange(double value, int distance) {
    current().offered = value;
    wait(-distance);
    return lanes_.at((threadIdx.x % kLanes) ^ distance).shown;
  }

 private:
  static constexpr int kReturned = 0;

  struct Lane {
    fiber scheduler, own;
    int place = kReturned;
    double offered = 0, shown = 0;
  };

  Lane& current() { return lanes_[threadIdx.x % kLanes]; }

  std::exception_ptr error_;
  bool backwards_ = false;
  bool finished_ = false;
  std::array<Lane, kLanes> lanes_;
};

thread_local WarpRunner* running = nullptr;

}  // namespace

int count_unlaunched(int change) {
  return unlaunched += change;
}

int run_grid(const cudaLaunchConfig_t& config, c10::function_ref<void()> thread) {
  const unsigned threads = config.blockDim.x;
  if (config.gridDim.x == 0 || config.gridDim.x > INT32_MAX || threads > 1024 ||
      planted_bug == kFailedLaunch) {
    return 1;
  }
  ++launches;
  WarpRunner runner(thread);
  running = &runner;
  // Few blocks make the threads stride, and no kernel may rely on their order.
  gridDim.x = std::min(config.gridDim.x, 3U);
  for (blockIdx.x = gridDim.x; blockIdx.x-- > 0;) {
    for (unsigned first = 0; first < threads; first += kLanes) {
      runner.run(first);
    }
  }
  runner.finish();
  running = nullptr;
  return 0;
}

double exchange(unsigned mask, double value, int distance) {
  TORCH_CHECK(mask == ~0U, "A shuffle leaves lanes out.");
  return running->exchange(value, planted_bug == kWrongShuffle && distance == 16 ? 8 : distance);
}

}  // namespace on_host

void __syncwarp(int line) {  // NOLINT(bugprone-reserved-identifier)
  if (planted_bug != kMissingBarrier) {
    on_host::running->wait(line);
  }
}

void sampled::cuda::on_current_stream(c10::Device /*device*/, c10::function_ref<int(void*)> start) {
  TORCH_CHECK_WITH(OutOfMemoryError, planted_bug != kNoMemory, "CUDA out of memory");
  TORCH_CHECK(planted_bug != kDeviceAssert, "CUDA error: device-side assert triggered");
  TORCH_CHECK_NOT_IMPLEMENTED(start(nullptr) == 0, "CUDA error: the kernel cannot be launched");
}
