#pragma once

#include <array>
#include <chrono>
#include <cstdio>
#include <string>

namespace word2vec {

/// Words the reports: one line that is rewritten on a terminal, and a line now and then in a log.
class Progress {
 public:
  Progress(double total_words, bool terminal) : total_words_(total_words), terminal_(terminal) {}

  /// Empty if no report is due.
  std::string update(double fraction, double loss) {
    if (fraction == 0 || elapsed() < reported_ + (terminal_ ? kSecondsOnTerminal : kSecondsInLog)) {
      return "";
    }
    reported_ = elapsed();
    return line(fraction, loss, elapsed() * (1 - fraction) / fraction, "left", terminal_ ? '\r' : '\n');
  }

  [[nodiscard]] std::string finish(double loss) const { return line(1, loss, elapsed(), "in all", '\n'); }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr double kSecondsOnTerminal = 0.2;  // Between two reports.
  static constexpr double kSecondsInLog = 10;

  [[nodiscard]] double elapsed() const {
    return std::chrono::duration<double>(Clock::now() - start_).count();
  }

  [[nodiscard]] std::string line(double fraction, double loss, double time, const char* label,
                                 char end) const {
    const auto seconds = static_cast<long>(time);
    std::array<char, 128> text{};
    std::snprintf(text.data(), text.size(), "%5.1f%%  loss %.3f  %8.0f words/s  %ld:%02ld:%02ld %s%c",
                  100 * fraction, loss, fraction * total_words_ / elapsed(), seconds / 3600,
                  seconds / 60 % 60, seconds % 60, label, end);
    return text.data();
  }

  double total_words_;
  bool terminal_;
  double reported_ = 0;
  Clock::time_point start_ = Clock::now();
};

}  // namespace word2vec
