// The guard's test of whole 1D fields, made on each stretch while it is in the cache.
#pragma once

#include <atomic>
#include <optional>

#include "line.h"

namespace psiac::PSIAC_ISA {

template <class T>
class Screening {
 public:
  static constexpr Index kStretch = 512;

  explicit Screening(const Screen<T>& job) : job_(job), filtered_(job.axes[0]) {
    if (job.axes.size() > 1) own_.emplace(job.axes[1]);
  }

  bool trusts(const T* u, Range cells) const {
    const Axis<T>& axis = job_.axes[0];
    const Index modes = axis.modes, count = cells.size() + 2 * kHalo;
    T* own = scratch<T>(Use::kCoefficients, 2 * count * modes);
    T* filtered = own + count * modes;
    filter_fields(axis, filtered_, u, 1, cells, {filtered, 0, 0, cells.begin - kHalo}, true);
    Stretch s;
    for (Index i = 0, part; i < count; i += part) {  // around the period
      const Index first = wrapped(cells.begin - kHalo + i, axis.cells);
      part = std::min(count - i, axis.cells - first);
      if (own_) {
        filter_fields(job_.axes[1], *own_, u, 1, {first, first + part}, {own, 0, 0, first - i},
                      false);
      } else {
        std::copy_n(u + first * modes, part * modes, own + i * modes);
      }
      std::copy_n(job_.joined + first, part, s.joined + i);
      for (int k = 0; k < 3; ++k) {
        job_.scales[k] ? std::copy_n(job_.scales[k] + first, part, s.scales[k] + i)
                       : std::fill_n(s.scales[k] + i, part, T{1});
      }
    }
    std::fill_n(filtered, kHalo * modes, T{});
    std::fill_n(filtered + (count - kHalo) * modes, kHalo * modes, T{});
    with_size(modes, [&](auto size) { measure(own, filtered, size, count, s); });
    return passes(s, count);
  }

 private:
  // An edge takes one cell more, and filling the dips two.
  static constexpr Index kHalo = 3, kRoom = kStretch + 2 * kHalo;

  struct Stretch {
    T joined[kRoom], scales[3][kRoom], left[kRoom], right[kRoom], last[kRoom], size[kRoom],
        change[kRoom];
  };

  template <class Size>
  void measure(const T* __restrict own, const T* __restrict filtered, Size given, Index count,
               Stretch& __restrict s) const {
    const Index modes = given;
    const T* __restrict rule = job_.rule;
    for (Index i = 0; i < count; ++i) {
      T left = 0, right = 0, size = 0, change = 0;
#pragma GCC unroll 8
      for (Index m = 0; m < modes; ++m) {
        const T value = own[i * modes + m];
        left += m % 2 ? -value : value, right += value, size += std::abs(value);
        change += std::abs(filtered[i * modes + m] - value) * rule[m];
      }
      s.left[i] = left, s.right[i] = right, s.last[i] = own[i * modes + modes - 1];
      s.size[i] = size * rule[modes], s.change[i] = change;
    }
  }

  // A NaN may be lost in a maximum here, but never in its own cell's change.
  bool passes(const Stretch& s, Index count) const {
    T edge[kRoom], error[kRoom], filled[kRoom];
    const T share = T{1} / (2 * job_.axes[0].modes - 1);
    const auto larger = [](T a, T b) { return a > b ? a : b; };
    const auto smaller = [](T a, T b) { return a < b ? a : b; };
    for (Index i = 0; i < count - 1; ++i) {
      const T lacking =
          std::abs(s.last[i + 1] * s.scales[1][i] - s.last[i] * s.scales[0][i]) * share;
      const T found = larger(std::abs(s.left[i + 1] - s.right[i]), lacking);
      edge[i] = s.joined[i] != 0 ? found : INFINITY;
    }
    for (Index i = 1; i < count - 1; ++i) {
      const T better = smaller(edge[i - 1], edge[i]);
      error[i] = (better != INFINITY ? better : 0) * s.scales[2][i] + s.size[i];
    }
    for (Index i = 2; i < count - 2; ++i)
      filled[i] =
          larger(error[i], larger(error[i - 1] * s.joined[i - 1], error[i + 1] * s.joined[i]));
    int failures = 0;
    for (Index i = kHalo; i < count - kHalo; ++i) {
      failures += !((s.change[i] <= filled[i]) & (s.change[i] * s.joined[i - 1] <= filled[i - 1]) &
                    (s.change[i] * s.joined[i] <= filled[i + 1]));
    }
    return !failures;
  }

  const Screen<T>& job_;
  const LinePass<T> filtered_;
  std::optional<LinePass<T>> own_;
};

template <class T>
void screen(const Screen<T>& job, const Workers& workers) {
  const Axis<T>& axis = job.axes[0];
  const Screening<T> screening(job);
  const Index size = axis.cells * axis.modes, parts = ceil_div(axis.cells, Screening<T>::kStretch),
              total = job.fields * parts;
  const Index tasks = std::min(
      total, tasks_for(1.0 * job.fields * size * axis.modes * (axis.width + 12), 1e9, workers));
  std::vector<std::atomic<bool>> doubted(job.fields);
  workers.run(tasks, [&](Index task) {
    const Range own = part_of(total, tasks, task);
    for (Index i = own.begin; i < own.end; ++i) {
      const Index field = i / parts;
      if (!doubted[field] &&
          !screening.trusts(job.u + field * size, part_of(axis.cells, parts, i % parts)))
        doubted[field] = true;
    }
  });
  for (Index field = 0; field < job.fields; ++field) job.trusted[field] = !doubted[field];
}

}  // namespace psiac::PSIAC_ISA
