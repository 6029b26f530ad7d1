// A torch that was built without CUDA refuses any tensor on "cuda" until something answers for that kind of device.
#include <c10/core/impl/DeviceGuardImplInterface.h>

namespace {
struct OneCard : c10::impl::NoOpDeviceGuardImpl<c10::DeviceType::CUDA> {
  c10::Device getDevice() const override { return {c10::DeviceType::CUDA, 0}; }
  c10::Device exchangeDevice(c10::Device) const override { return getDevice(); }
};
}  // namespace

extern "C" void plug_in(bool present) {
  static OneCard card;
  c10::impl::device_guard_impl_registry[static_cast<size_t>(c10::DeviceType::CUDA)].store(present ? &card : nullptr);
}
