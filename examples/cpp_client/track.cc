// Streams JPEG or PNG files to a Berthsight server that has one target, and prints pose and spin for each.
//
//   track HOST:PORT WIDTH HEIGHT FOCAL_PX FPS IMAGE...
#include <grpcpp/grpcpp.h>

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <iterator>
#include <string>

#include "berthsight/v1/service.grpc.pb.h"

namespace v1 = berthsight::v1;

// The server's limit, so that a larger frame fails here before it is sent.
constexpr int kMostMessageBytes = 128 << 20;

v1::TrackRequest OpenRequest(int width, int height, double focal_px) {
  v1::TrackRequest request;
  v1::Camera* camera = request.mutable_open()->mutable_camera();
  camera->set_width(width);
  camera->set_height(height);
  camera->set_fx(focal_px);
  camera->set_fy(focal_px);
  camera->set_cx((width - 1) / 2.0);
  camera->set_cy((height - 1) / 2.0);
  return request;
}

v1::TrackRequest FrameRequest(std::istream& file, double time_s) {
  v1::TrackRequest request;
  request.mutable_frame()->set_time_s(time_s);
  v1::Image* image = request.mutable_frame()->mutable_image();
  image->set_data(std::string(std::istreambuf_iterator<char>(file), {}));
  image->set_encoding(image->data().rfind("\x89PNG", 0) == 0 ? v1::ENCODING_PNG : v1::ENCODING_JPEG);
  return request;
}

void Print(const char* name, const v1::Answer& answer) {
  const v1::Measurement& measurement = answer.measurement();
  if (!measurement.valid()) {
    std::printf("%s  not valid: %s\n", name, v1::Reason_Name(measurement.reason()).c_str());
    return;
  }
  const v1::QuaternionWxyz& q = measurement.pose().quaternion_wxyz();
  const v1::Vector3& t = measurement.pose().translation_m();
  std::printf("%s  valid  q %+.4f %+.4f %+.4f %+.4f  t %+.3f %+.3f %+.3f m", name, q.w(), q.x(), q.y(), q.z(), t.x(),
              t.y(), t.z());
  if (answer.has_state()) {
    const v1::Vector3& spin = answer.state().angular_velocity_body_rad_s();
    std::printf("  spin %+.4f %+.4f %+.4f rad/s", spin.x(), spin.y(), spin.z());
  }
  std::printf("\n");
}

int main(int count, char** arguments) {
  if (count < 7) {
    std::fprintf(stderr, "usage: %s HOST:PORT WIDTH HEIGHT FOCAL_PX FPS IMAGE...\n", arguments[0]);
    return 2;
  }
  grpc::ChannelArguments options;
  options.SetMaxSendMessageSize(kMostMessageBytes);
  auto channel = grpc::CreateCustomChannel(arguments[1], grpc::InsecureChannelCredentials(), options);
  auto stub = v1::Berthsight::NewStub(channel);
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + std::chrono::minutes(10));
  auto stream = stub->Track(&context);

  // A write or a read fails when the server has ended the call, and Finish then says why.
  v1::TrackResponse response;
  const auto exchange = [&](const v1::TrackRequest& request) {
    if (!stream->Write(request)) return false;
    while (stream->Read(&response)) {
      // A later server may send kinds of response that this program does not know.
      if (response.has_opened() || response.has_answer()) return true;
    }
    return false;
  };
  bool open = exchange(OpenRequest(std::atoi(arguments[2]), std::atoi(arguments[3]), std::atof(arguments[4])));
  for (int index = 6; open && index < count; ++index) {
    std::ifstream file(arguments[index], std::ios::binary);
    if (!file) {
      std::fprintf(stderr, "error: cannot read %s\n", arguments[index]);
      return 2;
    }
    open = exchange(FrameRequest(file, (index - 6) / std::atof(arguments[5])));
    if (open) Print(arguments[index], response.answer());
  }
  stream->WritesDone();
  const grpc::Status status = stream->Finish();
  if (!status.ok()) std::fprintf(stderr, "error: status %d: %s\n", status.error_code(), status.error_message().c_str());
  return status.ok() ? 0 : 1;
}
